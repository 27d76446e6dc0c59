-- Point selects of random rows. wrk does not pair replies with requests, so a reply is checked in itself.
local item_count = tonumber(os.getenv("ITEM_COUNT"))
local headers = { ["Content-Type"] = "application/json", ["Authorization"] = "Bearer " .. os.getenv("TOKEN") }
headers["Connection"] = os.getenv("CONNECTION")
local threads = {}
local requests = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init()
  for i = 1, 10000 do
    local body = '{"sql":"select id, name from items where id = $1","params":[%d]}'
    requests[i] = wrk.format("POST", nil, headers, body:format(math.random(item_count)))
  end
end

function request()
  return requests[math.random(#requests)]
end

function response(status, _, body)
  if status ~= 200 or not body:find('"rows":%[{"id":(%d+),"name":"item %1"}%]') then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local total = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    total = total + thread:get("wrong")
  end
  print(string.format(
    '{"wrong":%d,"count":%d,"perSecond":%f,"p50Ms":%f,"p99Ms":%f}',
    total, summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000
  ))
end
