"""From a table and a model to a labelled, stored and diagnosed posterior."""
