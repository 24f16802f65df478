"""Terminal text, HTML, tables and plots, all rendered from one `Diagnosis`."""
