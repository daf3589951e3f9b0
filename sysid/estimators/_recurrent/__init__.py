"""Recurrent networks that are cheap to fit: a bank of filters, and gated cells."""
