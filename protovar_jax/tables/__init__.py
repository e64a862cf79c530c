"""Tables as publishers serve them and people save them. Nothing here knows a model."""
