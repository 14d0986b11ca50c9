"""Fixed hidden classes of patient, over discrete logged states."""
