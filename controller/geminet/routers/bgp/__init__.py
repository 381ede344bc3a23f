"""A BGP speaker for link state and SR policies: messages, one session, and all peers."""
