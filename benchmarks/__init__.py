"""Speed, measured side by side. Run `make benchmark`; docs/performance.md has the method."""
