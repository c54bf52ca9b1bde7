"""Calls one method of Pusher's Python SDK: call_pusher.py PORT METHOD JSON_ARGUMENTS."""

import json
import sys

from pusher import Pusher

port, method, arguments = sys.argv[1:]
backend = Pusher("42", "app-key", "app-secret", ssl=False, host="127.0.0.1", port=int(port))
print(json.dumps(getattr(backend, method)(*json.loads(arguments))))
