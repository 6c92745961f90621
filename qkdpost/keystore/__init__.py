"""Two parties turn each block's corrected bits into the same key, exactly once. docs/keys.md has the protocol."""
