"""The Spark engine, its session and its resources. Only these modules need a JVM."""
