"""Planning a workforce: from a log to a forecast, and from that to the agents of each interval and their shifts."""
