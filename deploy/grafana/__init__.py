"""The code that generates the dashboards."""

import warnings

# The SDK prefers the v2 schema, which only the newest Grafana reads.
warnings.filterwarnings("ignore", "Prefer using dashboardv2", DeprecationWarning)
