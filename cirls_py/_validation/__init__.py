"""Readers of users' arguments: numbers, labels and the options of a fit."""
