"""What the entry points share: reading a call, the checked problem and its diagnostics."""
