"""Policies: their evaluation, their improvement, and the labelled form that users see."""
