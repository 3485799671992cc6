"""Fits of several imputed data sets, as one fit."""
