"""What knows nothing of QKD: errors, atomic files, text encodings, numbers and validation."""
