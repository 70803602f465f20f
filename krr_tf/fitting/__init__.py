"""The run over frequencies: learn the room, then each band's kernel, then solve every frequency."""
