"""Where graphs are computed: on threads, or on a cluster."""
