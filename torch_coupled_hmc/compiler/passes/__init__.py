"""Rewrite a recorded graph: fold its constants, vectorise it over rows, and write it as Python."""
