"""The built-in case studies. Generic code imports none of them."""
