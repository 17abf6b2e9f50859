package cloud

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
)

// outage is a failure of a pool rather than of one copy.
type outage struct {
	pool string
	error
}

func (o outage) Unwrap() error { return o.error }

// Unreachable returns the name of the pool whose outage caused err, or "".
func Unreachable(err error) string {
	o, _ := errors.AsType[outage](err)
	return o.pool
}

// explain gives a server's error the code by which front ends know it. The
// cause, which names the admin's server, is for the log alone.
func (p *Pools) explain(r record.Remote, err error) error {
	trouble := "can't be reached"
	switch code := bucket.Code(err); {
	case err == nil, fault.CodeOf(err) != fault.Internal, errors.Is(err, context.Canceled):
		return err
	case code == "InvalidObjectState":
		return fault.New(fault.Archived, "the object is archived, and must be restored before it is read")
	case code == "RestoreAlreadyInProgress":
		return fault.RestoreUnderWay
	case code == "NoSuchBucket":
		trouble = "has lost its bucket, or names one that doesn't exist"
	case bucket.Status(err) == http.StatusForbidden:
		trouble = "refuses the appliance's request"
	}
	p.log.Warn("a request to a cloud pool failed", "pool", r.Pool, "key", r.Key, "error", err)
	return fmt.Errorf("%w: %w", outage{r.Pool, fault.Newf(fault.Unavailable, "the cloud pool %q %s", r.Pool, trouble)}, err)
}

// explainRead is explain for a GET of a copy, whose answer may show that the copy is lost.
func (p *Pools) explainRead(r record.Remote, owner string, err error) error {
	switch status := bucket.Status(err); {
	case status == http.StatusNotFound && bucket.Code(err) != "NoSuchBucket":
		return p.lost(r, owner, missing)
	case status == http.StatusRequestedRangeNotSatisfiable:
		return p.lost(r, owner, cutShort)
	}
	return p.explain(r, err)
}

// loss is what is wrong with a copy.
type loss string

const (
	missing  loss = "missing"
	cutShort loss = "cut short"
	altered  loss = "damaged"
)

func (l loss) of(r record.Remote) string { return r.Key + " " + string(l) }

// lost notes a copy that its pool has lost or harmed, and returns the error for its reader.
func (p *Pools) lost(r record.Remote, owner string, how loss) error {
	name := fmt.Sprintf("the copy of %q in the cloud pool %q", owner, r.Pool)
	p.damage.NoteAs(how.of(r), name, fmt.Errorf("the key %q there is %s", r.Key, how))
	return fault.Newf(fault.Damaged, "the object's copy in the cloud pool %q is %s", r.Pool, how)
}

// forgetLosses clears a copy from the register of damage, once it has been read whole or no version needs
// it.
func (p *Pools) forgetLosses(r record.Remote) {
	for _, how := range [...]loss{missing, cutShort, altered} {
		p.damage.Clear(how.of(r))
	}
}
