"""Follows a channel by long polling: long_poll.py URL APP_KEY CHANNEL."""

import random
import sys
import time
from collections.abc import Iterator
from typing import Any

import requests

WAIT_SECONDS = 25
LONGEST_PAUSE_SECONDS = 30.0


def pages(url: str, channel: str) -> Iterator[dict[str, Any]]:
    """Yields every answer, through restarts and network failures."""
    cursor, pause = "", 0.1
    with requests.Session() as session:
        while True:
            # The first poll only fetches a cursor, so that a failed one loses nothing.
            wait = WAIT_SECONDS if cursor else 0
            query = {"channel": channel, "cursor": cursor, "wait": str(wait)}
            try:
                response = session.get(url, params=query, timeout=(5, wait + 10))
                if response.status_code in (400, 401, 403, 404):
                    sys.exit(f"refused: {response.text}")
                response.raise_for_status()
                page = response.json()
            except requests.RequestException as error:
                print(f"retrying: {error}", file=sys.stderr)
                time.sleep(random.uniform(pause / 2, pause))
                pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
                continue
            if not cursor:
                print("ready", flush=True)
            cursor, pause = page["cursor"], 0.1
            yield page


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    server, key, channel = sys.argv[1:]
    for page in pages(f"{server}/app/{key}/poll", channel):
        if page["gaps"]:
            print("gap: fetch the state again", flush=True)
        for event in page["events"]:
            print(event["event"], event["data"], flush=True)


if __name__ == "__main__":
    main()
