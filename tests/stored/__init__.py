"""Files that released versions wrote. They must never be regenerated."""
