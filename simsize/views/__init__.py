"""The wording of results, its renderers, the figures and the report's page."""
