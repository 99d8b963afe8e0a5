"""`solve` and `Solution`: screen the queues, choose a method, group them into chunks, and run the kernels."""
