"""Sizing one system: the servers, the room, the parameters or the load with which it meets some targets."""
