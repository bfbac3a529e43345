"""What senders and receivers share: the messages, and the way to a broker."""
