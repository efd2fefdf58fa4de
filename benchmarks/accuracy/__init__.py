"""The accuracy study: is what the library returns without a warning right?"""
