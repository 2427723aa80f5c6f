"""Solutions set out for people: text, notebook displays and pages."""
