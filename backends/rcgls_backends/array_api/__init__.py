"""The backend for any library that follows the array API: the reference for every kernel."""
