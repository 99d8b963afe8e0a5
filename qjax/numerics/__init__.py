"""Array tools that know nothing of queues."""
