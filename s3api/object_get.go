package s3api

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/condition"
	"github.com/basaltstore/basalt/s3api/s3err"
)

// selection is the part of an object that a read asks for.
type selection struct {
	condition.Span
	status   int
	checksum checksum.Sum // of just these bytes, if one is known
	parts    int          // of the object, if a part was asked for
}

func (r *request) getObject() error {
	key, err := r.prepareRead()
	if err != nil {
		return err
	}
	o, err := r.objects.Open(r.call, key)
	if r.setVersion(o.Object); err != nil {
		return r.unreadable(o.Version, err)
	}
	defer o.Close()
	r.chargeVersion(o.Version)
	s, err := r.choose(o.Version)
	if err != nil {
		return err
	}
	body := lateHead{r, o.Object, s}
	if s.status != http.StatusNotModified && s.Length > 0 {
		if err := r.send(o, &body); err != nil {
			return err
		}
	}
	body.Begin()
	return nil
}

// lateHead holds back the head until the first bytes have been read, so that damage there gets a proper error.
type lateHead struct {
	r         *request
	object    objects.Object
	selection selection
}

// Begin implements Answer.
func (l *lateHead) Begin() {
	if l.r.status == 0 {
		l.r.setObject(l.object, l.selection)
		_ = l.r.reply(l.selection.status)
	}
}

func (l *lateHead) Write(p []byte) (int, error) {
	l.Begin()
	return l.r.Write(p)
}

// AwaitRoom implements content.Pacer.
func (l *lateHead) AwaitRoom() error { return l.r.awaitRoom() }

func (r *request) headObject() error {
	key, err := r.prepareRead()
	if err != nil {
		return err
	}
	o, err := r.objects.Stat(r.call)
	if r.setVersion(o); err != nil {
		return err
	}
	if err := o.CheckKey(key); err != nil {
		return r.unreadable(o.Version, err)
	}
	s, err := r.choose(o.Version)
	if err != nil {
		return err
	}
	r.setObject(o, s)
	r.setOptional("X-Amz-Restore", r.objects.RestoreState(r.ctx, o))
	return r.reply(s.status)
}

// unreadable doesn't ask for a customer's key if the part that it would open doesn't exist.
func (r *request) unreadable(v *record.Version, cause error) error {
	if !errors.Is(cause, fault.KeyRequired) || !r.target.Query.Has("partNumber") {
		return cause
	}
	_, absent := r.choosePart(v)
	return cmp.Or(absent, cause)
}

func (r *request) prepareRead() (*keyring.Key, error) {
	if err := r.checkOverrides(); err != nil {
		return nil, err
	}
	r.event.Range = r.header("Range")
	return r.readingKey()
}

// choose applies the request's conditions, and its range or part number.
func (r *request) choose(v *record.Version) (s selection, err error) {
	conditions := condition.Set{
		Match: r.header("If-Match"), NoneMatch: r.header("If-None-Match"),
		ModifiedSince: r.header("If-Modified-Since"), UnmodifiedSince: r.header("If-Unmodified-Since"),
	}
	if conditions != (condition.Set{}) {
		switch conditions.Evaluate(v.ETag.String(), v.Written.Time()) {
		case condition.Failed:
			return s, errPrecondition()
		case condition.NotModified:
			return selection{status: http.StatusNotModified}, nil
		case condition.Proceed:
		}
	}
	wanted := r.header("Range")
	if r.target.Query.Has("partNumber") {
		if wanted != "" {
			return s, s3err.InvalidRequest.New("A read takes a Range or a partNumber, not both.")
		}
		return r.choosePart(v)
	}
	if ifRange := r.header("If-Range"); ifRange != "" && !condition.RangeHolds(ifRange, v.ETag.String(), v.Written.Time()) {
		wanted = ""
	}
	span, partial, err := condition.Range(wanted, v.Size)
	if partial {
		return selection{Span: span, status: http.StatusPartialContent}, nil
	}
	return selection{Span: span, status: http.StatusOK, checksum: v.Checksum}, err
}

func errPrecondition() error {
	return s3err.PreconditionFailed.New("A condition of the request doesn't hold.")
}

// choosePart counts parts by their place in the object, whatever numbers they were uploaded under.
func (r *request) choosePart(v *record.Version) (selection, error) {
	number, err := r.partNumber()
	if err != nil {
		return selection{}, err
	}
	if number > max(len(v.Parts), 1) {
		return selection{}, s3err.InvalidPart.Newf("The object has no part %d.", number)
	}
	s := selection{Span: condition.Span{Length: v.Size}, status: http.StatusPartialContent, checksum: v.Checksum, parts: len(v.Parts)}
	if len(v.Parts) > 0 {
		for _, earlier := range v.Parts[:number-1] {
			s.Offset += earlier.Size
		}
		s.Length, s.checksum = v.Parts[number-1].Size, partChecksum(v, number-1)
	}
	if s.Length == 0 {
		s.status = http.StatusOK // no Content-Range can describe it
	}
	return s, nil
}

func partChecksum(v *record.Version, index int) checksum.Sum {
	if value := v.Parts[index].Checksum; len(value) > 0 {
		return checksum.Sum{Algorithm: v.Checksum.Algorithm, Value: value}
	}
	return checksum.Sum{}
}

// setObject sets the headers of GET and HEAD.
func (r *request) setObject(o objects.Object, s selection) {
	v := o.Version
	r.setETag(v.ETag)
	r.setLastModified(v)
	if s.status == http.StatusNotModified {
		r.setCacheHeaders(&v.Headers)
		return
	}
	r.set("Accept-Ranges", "bytes")
	r.setInt("Content-Length", s.Length)
	if s.status == http.StatusPartialContent {
		r.set("Content-Range", string(s.AppendContentRange(make([]byte, 0, 64), v.Size)))
	}
	if s.parts > 0 {
		r.setInt("X-Amz-Mp-Parts-Count", int64(s.parts))
	}
	if s.checksum.Algorithm != checksum.None && strings.EqualFold(r.header(headerChecksumMode), "ENABLED") {
		r.setChecksumValue(s.checksum)
		r.set(headerChecksumType, v.Checksum.Type.String())
	}
	r.setStandardHeaders(&v.Headers)
	r.setMetadata(v.Metadata)
	r.setEncryption(v.Encryption.Cipher)
	r.setOptional("X-Amz-Storage-Class", string(v.ReportedClass()))
	r.setExpiration(o)
	r.setReplication(v.Replication)
	r.setLock(o)
	if len(v.Tags) > 0 && r.authorizeAlso(policy.GetObjectTagging, r.call.Version, o) == nil {
		r.setInt("X-Amz-Tagging-Count", int64(len(v.Tags)))
	}
}

func (r *request) setLastModified(v *record.Version) {
	r.set("Last-Modified", v.Written.Time().Format(http.TimeFormat))
}

// authorizeAlso asks for a further permission on a version that the core has returned for the id given.
func (r *request) authorizeAlso(action policy.Action, id record.VersionID, o objects.Object) error {
	if id != record.Current {
		action = action.OnVersion()
	}
	return r.actor.Authorize(action, o.Bucket, o.Key, o.Version)
}

func (r *request) setReplication(state record.Replication) {
	if state == record.NotMirrored {
		return
	}
	names := [...]struct{ amazon, grid string }{
		record.MirrorPending: {"PENDING", "PENDING"}, record.MirrorCompleted: {"COMPLETED", "COMPLETED"},
		record.MirrorFailed: {"FAILED", "FAILURE"}, record.Replica: {"REPLICA", "REPLICA"},
	}[state]
	r.set("X-Amz-Replication-Status", names.amazon)
	r.set("X-Ntap-Sg-Cgr-Replication-Status", names.grid)
}
