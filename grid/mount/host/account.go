package host

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	// A peer may keep others waiting for promptShare of a lease each time. What goes beyond that
	// is its debt, which is paid off in repayment times as long. With debtLeases of it, it may cache nothing.
	promptShare = 10
	repayment   = 10
	debtLeases  = 2

	// A peer can cause so many lines in the log at once, and then one a second.
	logBurst = 2 * maxSessionsPerPeer
)

// account is what all sessions of one peer share. It outlasts them, so that a new session gains nothing.
type account struct {
	lease time.Duration
	share *semaphore.Weighted // of the buffers
	log   *slog.Logger

	openFiles, lockWaits atomic.Int64

	mu sync.Mutex
	// charged is up to when its delays have been counted, and paid when its debt will have been paid off.
	charged, paid time.Time
}

// accountOf returns a peer's. Only an admin can add peers.
func (h *Host) accountOf(holder string) *account {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.accounts[holder] == nil {
		h.accounts[holder] = &account{
			lease: h.config.Lease, share: semaphore.NewWeighted(h.limits.peerBytes),
			log: slog.New(rationed{h.log.Handler(), rate.NewLimiter(1, logBurst)}),
		}
	}
	return h.accounts[holder]
}

// charge notes that somebody has waited for the peer. Waits that overlap count once.
func (a *account) charge(from, to time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if from = later(from.Add(a.lease/promptShare), a.charged); to.After(from) {
		a.charged, a.paid = to, later(a.paid, to).Add(repayment*to.Sub(from))
	}
}

// inDebt reports whether the peer has kept others waiting for too much of the time.
func (a *account) inDebt(now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.paid.Sub(now) > debtLeases*repayment*a.lease
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// rationed leaves out the lines that are over its limit.
type rationed struct {
	slog.Handler
	limiter *rate.Limiter
}

func (r rationed) Handle(ctx context.Context, line slog.Record) error {
	if !r.limiter.Allow() {
		return nil
	}
	return r.Handler.Handle(ctx, line)
}
