"""The standing designs behind every statistical claim. ``score.py`` runs them."""
