"""From a table to a tensor: labels, times, buckets and scaling."""
