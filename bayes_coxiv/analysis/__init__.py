"""Analyses: functions of a model or a fit that return a frame or a small result."""
