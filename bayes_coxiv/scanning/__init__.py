"""Ask one instrument about many outcomes."""
