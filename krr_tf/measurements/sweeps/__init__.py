"""From recordings of a known signal to impulse responses."""
