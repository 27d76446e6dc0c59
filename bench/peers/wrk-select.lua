-- Selects of random rows by their id. wrk does not pair replies with requests, so a reply is checked in itself.
local row_count = tonumber(os.getenv("ROW_COUNT"))
local reply_pattern = os.getenv("REPLY_PATTERN")
local least_bytes = tonumber(os.getenv("LEAST_BYTES"))
local headers = { ["Content-Type"] = "application/json", ["Authorization"] = "Bearer " .. os.getenv("TOKEN") }
local threads = {}
local requests = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init()
  for i = 1, 10000 do
    local body = '{"sql":"%s","params":[%d]}'
    requests[i] = wrk.format("POST", nil, headers, body:format(os.getenv("SQL"), math.random(row_count)))
  end
end

function request()
  return requests[math.random(#requests)]
end

-- Collecting a large body costs wrk half of what it costs the server, so those are checked by status and size.
if reply_pattern then
  function response(_, _, body)
    if not body:find(reply_pattern) then
      wrong = wrong + 1
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local total = errors.connect + errors.read + errors.write + errors.timeout + errors.status
  if summary.bytes < summary.requests * least_bytes then
    total = total + 1
  end
  for _, thread in ipairs(threads) do
    total = total + thread:get("wrong")
  end
  print(string.format(
    '{"wrong":%d,"count":%d,"perSecond":%f,"p50Ms":%f,"p99Ms":%f}',
    total, summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000
  ))
end
