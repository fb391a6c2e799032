"""Provisioning for Prometheus and Grafana, and the code that writes the dashboard."""
