"""Reading the tables that only a workforce has: forecasts and shifts."""
