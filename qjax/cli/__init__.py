"""The qjax command."""
