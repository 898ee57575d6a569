"""From samples of finite size to the bulk value: the methods among which `bulk` chooses."""
