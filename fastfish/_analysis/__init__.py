"""Questions about a model or a result that take more than one sweep."""
