"""One page that shows the evidence for a result, and needs no network."""
