package gate

// OutlivesOlder reports whether the leases of all older heads are known to be over. Only then does closing the queue spare the next head its wait.
func (l *Lease) OutlivesOlder() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.outlivesOlder()
}

func (l *Lease) outlivesOlder() bool {
	end, known := l.olderEnd(l.ring)
	if !known {
		end = longAgo
		for _, at := range l.olderEnds {
			end = max(end, at)
		}
	}
	return l.clock.Boot() >= end
}
