"""Responses as text: REW's exports, FRD files and microphones' calibrations."""
