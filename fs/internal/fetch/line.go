package fetch

import "time"

const (
	// A line counts as this fast, in bytes a second, until it shows itself slower.
	// What it has shown counts for rateMemory.
	usualRate  = 125e6
	minRate    = 16e3
	rateMemory = time.Minute

	// Guesses in flight are what a line moves within its horizon, and so hold up a
	// read by no more than that. It is four round trips, within these bounds.
	minHorizon = 250 * time.Millisecond
	maxHorizon = 2 * time.Second
	// Until a line has proved itself, it gets firstWindow and a multiple of what it has moved.
	firstWindow = 2 << 20
	maxRequests = 32

	// requestOverhead is what a request costs both ends, on top of its round trip.
	requestOverhead = 7 * time.Millisecond
	// NearLatency is the round trip within which a store is on this machine or its network.
	NearLatency = 2 * time.Millisecond
	// diskRate is about what a cache's disk can take, in bytes a second.
	diskRate = 400e6

	// A request of less than sizeable bytes says little about a line's rate.
	sizeable = 64 << 10

	// A round trip that has grown beyond the horizon looks like a slow line, and guesses then
	// shrink to nothing. Only a tiny request tells the two apart. So a line that seems to
	// hold less than starved bytes gets one of at most probeSize, once in probeInterval.
	starved       = 512 << 10
	probeSize     = 16 << 10
	probeInterval = 3 * time.Second
)

// A line is what is known of the way to one store.
type line struct {
	latency  time.Duration // of the store's quickest recent answer, or floor if that is more
	floor    time.Duration // what the latest probe took, or any quicker request since
	probed   time.Time     // when that was made
	sluggish bool          // the line is starved, and its last request took longer than the horizon
	rate     float64       // bytes a second
	measured time.Time     // when the line last set the pace of a request
	moved    int           // bytes since the rate was last forgotten
	nextAt   time.Time     // before which no further guess starts
	inFlight int           // bytes
	requests int           // in flight

	ended [32]request // the latest, in a ring, with the bytes that arrived
	count int
}

type request struct {
	began, ended time.Time
	size         int
}

func (l *line) refresh(latency time.Duration) {
	l.latency = max(latency, l.floor)
	if l.rate == 0 || l.rate < usualRate && time.Since(l.measured) > rateMemory {
		l.rate, l.moved = usualRate, 0
	}
}

func (l *line) near() bool { return l.latency < NearLatency }

// rivalsDisk reports whether fetching again costs no money, and no more time than the cache would.
func (l *line) rivalsDisk() bool { return l.near() && l.rate > diskRate }

func (l *line) horizon() time.Duration { return min(max(4*l.latency, minHorizon), maxHorizon) }

// patience returns how long a guess may take. After that the line has become
// slower, and reads need it for themselves.
func (l *line) patience() time.Duration { return 4 * l.horizon() }

// price returns the bytes that the line moves in the time that a request costs.
func (l *line) price() int {
	return int(min(l.rate, usualRate) * (l.latency + requestOverhead).Seconds())
}

// capacity returns the bytes that the line moves within its horizon.
func (l *line) capacity() int { return int(l.rate * l.horizon().Seconds()) }

// window returns how many bytes may be in flight when a guess starts.
func (l *line) window() int {
	return min(l.capacity(), firstWindow+8*l.moved, maxReach)
}

// takeProbe reports whether the next guess is to be a probe.
func (l *line) takeProbe() bool {
	due := l.sluggish && time.Since(l.probed) >= probeInterval
	if due {
		l.probed = time.Now()
	}
	return due
}

func (l *line) hasRoom() bool { return l.inFlight < l.window() && l.requests < maxRequests }

func (l *line) begin(size int) request {
	l.inFlight, l.requests = l.inFlight+size, l.requests+1
	return request{began: time.Now(), size: size}
}

// beginGuess also spaces the guesses. Those that start together share the line
// evenly, end together, and leave it idle for a round trip.
func (l *line) beginGuess(size int) request {
	l.nextAt = time.Now().Add(min(2*l.latency, time.Duration(float64(size)/(2*l.rate)*float64(time.Second))))
	return l.begin(size)
}

// end learns from a request, of which some bytes have arrived.
func (l *line) end(r request, arrived int) {
	l.inFlight, l.requests = l.inFlight-r.size, l.requests-1
	took := time.Since(r.began)
	late := took > 2*l.horizon()
	if arrived == 0 && !late {
		return
	}
	if arrived > 0 && (took < l.floor || l.sluggish && r.size <= probeSize) {
		l.floor = took
	}
	l.sluggish = took > l.horizon() && l.capacity() < starved
	l.moved = min(l.moved+arrived, maxReach)
	l.ended[l.count%len(l.ended)] = request{r.began, time.Now(), arrived}
	l.count++
	if late || arrived >= sizeable && took > 4*l.latency+20*time.Millisecond {
		l.rate, l.measured = max(l.rateSince(r.began), minRate), time.Now()
	} else {
		l.rate = max(l.rate, l.rateSince(r.began))
	}
}

// rateSince returns the best rate that the latest requests have shown together, of
// any number that have ended since a time.
func (l *line) rateSince(since time.Time) (rate float64) {
	var bytes int
	var span time.Duration
	for i := range min(l.count, len(l.ended)) {
		r := l.ended[(l.count-1-i)%len(l.ended)]
		if r.ended.Before(since) {
			break
		}
		bytes, span = bytes+r.size, max(span, time.Since(r.began))
		rate = max(rate, float64(bytes)/max(span-l.latency, span/8, time.Microsecond).Seconds())
	}
	return rate
}
