"""What a run found: rankings, exports, figures and the HTML page. Starts no run."""
