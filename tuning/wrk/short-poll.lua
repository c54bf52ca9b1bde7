-- wrk -t1 -c64 -d10s -s tuning/wrk/short-poll.lua http://127.0.0.1:6001
wrk.path = "/app/" .. (os.getenv("PARKD_APP_KEY") or "app-key") .. "/poll?channel=wrk&last=1&wait=0"
