"""Tell other systems of a job's incidents: Alertmanager, a webhook and node_exporter."""
