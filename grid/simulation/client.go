package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
)

const (
	clientsPerNode = 3
	// thinking is the longest pause between a client's requests.
	thinking = 20 * time.Millisecond
)

func call(key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: "shared", Key: key}
}

func keyName(folder, key int) string { return fmt.Sprintf("%d/%d", folder, key) }

// client uses the core of one node, whenever that has one.
type client struct {
	*world
	machine *machine
	random  *rand.Rand
	seen    [folders]etags // what its conditions are made of
	// wary is set from a failure to its next acknowledged write. Meanwhile it writes only outside the
	// folders, since each write of unknown outcome doubles the work of checking their histories.
	wary bool
}

// upload is a multipart upload whose parts have all been acknowledged.
type upload struct {
	request    request
	completion objects.Completion
}

func (c *client) run(ctx context.Context) {
	for ; ctx.Err() == nil; pause.For(ctx, time.Duration(c.random.Int64N(int64(thinking)))) {
		if h := c.machine.head.Load(); h != nil && c.step(ctx, h) != nil {
			c.wary = true
		}
	}
}

func (c *client) step(ctx context.Context, h *head) error {
	r := request{
		verb: pick(c.random, get, get, get, list, list, put, put, put, putIf, putIf, complete, remove, rename),
		// The first folders are busy, and what is in the last ones stays through several faults.
		folder: c.random.IntN(1 + c.random.IntN(1+c.random.IntN(folders))), key: c.random.IntN(keysPerFolder), from: c.random.IntN(keysPerFolder),
	}
	switch {
	case c.wary && r.verb.writes():
		return c.probe(ctx, h)
	case r.verb == complete:
		return c.advanceUpload(ctx, h, r)
	case r.verb == put || r.verb == putIf:
		return c.put(ctx, h, r)
	}
	got, err := c.ask(ctx, h, r)
	if err == nil && r.verb == list {
		c.seen[r.folder] = got.listed
	}
	return err
}

// send runs a request, and fails the run if it ends with any error but unavailability.
func (w *world) send(ctx context.Context, h *head, what string, do func(context.Context) error) error {
	err := h.serve(ctx, do)
	switch {
	case err == nil:
		w.trace.events.add(what)
	case unavailable(err):
		w.trace.events.add("unavailable")
	default:
		w.fail(fmt.Errorf("%w: %s on %s in term %d: %w", errWrongReply, what, h.process.machine.name, h.takeover.Term(), err))
	}
	return err
}

// record is send for a request that belongs in the history.
func (w *world) record(ctx context.Context, h *head, r request, do func(context.Context) (reply, error)) (got reply, err error) {
	end := w.history.begin(h.takeover.Term(), r)
	err = w.send(ctx, h, string(r.verb), func(ctx context.Context) (err error) {
		got, err = do(ctx)
		if errors.Is(err, fault.NoSuchKey) && r.verb != list || errors.Is(err, fault.Precondition) {
			got, err = reply{refused: r.verb.writes()}, nil
		}
		return err
	})
	if err != nil {
		got = reply{unknown: true}
	}
	end(got)
	return got, err
}

// ask makes a request that has no body.
func (w *world) ask(ctx context.Context, h *head, r request) (reply, error) {
	at := call(keyName(r.folder, r.key))
	return w.record(ctx, h, r, func(ctx context.Context) (got reply, err error) {
		switch r.verb {
		case get:
			got.etag, err = h.read(ctx, at)
		case list:
			got.listed, err = h.list(r.folder)
		case rename:
			_, err = h.Objects.Rename(at, keyName(r.folder, r.from), objects.Condition{}, objects.Condition{})
		default:
			_, err = h.Objects.Delete(at, objects.Condition{}, false)
		}
		return got, err
	})
}

// read returns the ETag of the bytes that it gets, which need not be the one that the core has recorded.
func (h *head) read(ctx context.Context, at objects.Call) (string, error) {
	o, err := h.Objects.Open(at, nil)
	if err != nil {
		return "", err
	}
	defer o.Close()
	data := bytes.NewBuffer(make([]byte, 0, o.Version.Size))
	if err := o.Send(ctx, data, 0, o.Version.Size); err != nil {
		return "", err
	}
	if len(o.Version.Parts) > 0 {
		return uploadETagOf(data.Bytes()), nil
	}
	return etagOf(data.Bytes()), nil
}

func (h *head) list(folder int) (listed etags, _ error) {
	page, err := h.Objects.List(call(""), objects.Listing{Prefix: fmt.Sprint(folder, "/"), Max: objects.MaxPage})
	if err != nil {
		return listed, err
	}
	items := page.Items
	for key := range listed {
		if len(items) > 0 && items[0].Key == keyName(folder, key) {
			listed[key], items = strings.Trim(items[0].ETag.String(), `"`), items[1:]
		}
	}
	if len(items) > 0 {
		return listed, fmt.Errorf("the listing has the stray key %q", items[0].Key)
	}
	return listed, nil
}

func (c *client) put(ctx context.Context, h *head, r request) error {
	data, write := c.bodies.next(c.random), new(objects.Write)
	r.etag = etagOf(data)
	if r.verb == putIf {
		if r.ifETag = c.seen[r.folder][r.key]; r.ifETag == "" {
			write.If.NoneMatch = "*"
		} else {
			write.If.Match = `"` + r.ifETag + `"`
		}
	}
	began := c.history.now()
	got, err := c.record(ctx, h, r, func(ctx context.Context) (reply, error) {
		_, err := h.Objects.Put(ctx, call(keyName(r.folder, r.key)), write, body(data))
		return reply{}, err
	})
	if err == nil && !got.refused {
		c.seen[r.folder][r.key] = r.etag
		c.history.wrote(h.takeover.Term(), began)
	}
	return err
}

// probe finds out whether the head takes writes.
func (c *client) probe(ctx context.Context, h *head) error {
	began := c.history.now()
	err := c.send(ctx, h, "probe", func(ctx context.Context) error {
		_, err := h.Objects.Put(ctx, call("probe"), new(objects.Write), body(c.bodies.sized(c.random, 10_000)))
		return err
	})
	if err == nil {
		c.wary = false
		c.history.wrote(h.takeover.Term(), began)
	}
	return err
}

// advanceUpload starts an upload, or completes one that any client has started, perhaps under another head.
func (c *client) advanceUpload(ctx context.Context, h *head, r request) error {
	if c.random.IntN(cap(c.uploads)) >= len(c.uploads) {
		return c.startUpload(ctx, h, r)
	}
	select {
	case u := <-c.uploads:
		_, err := c.record(ctx, h, u.request, func(ctx context.Context) (reply, error) {
			_, err := h.Objects.CompleteUpload(ctx, call(keyName(u.request.folder, u.request.key)), &u.completion)
			return reply{}, err
		})
		return err
	default:
		return nil
	}
}

func (c *client) startUpload(ctx context.Context, h *head, r request) error {
	data := c.bodies.next(c.random)
	if c.random.IntN(50) == 0 {
		data = c.bodies.sized(c.random, objects.MinPartSize+len(data))
	}
	r.etag = uploadETagOf(data)
	u, at := upload{request: r}, call(keyName(r.folder, r.key))
	err := c.send(ctx, h, "start upload", func(ctx context.Context) error {
		created, err := h.Objects.CreateUpload(at, new(objects.Write))
		if err != nil {
			return err
		}
		u.completion.Upload = created.Version.Upload
		for part := range slices.Chunk(data, objects.MinPartSize) {
			name := objects.PartName{Upload: u.completion.Upload, Number: len(u.completion.Parts) + 1}
			if _, err := h.Objects.PutPart(ctx, at, name, body(part)); err != nil {
				return err
			}
			u.completion.Parts = append(u.completion.Parts, objects.ChosenPart{Number: name.Number, ETag: etagOf(part)})
		}
		return nil
	})
	if err == nil {
		select {
		case c.uploads <- u:
		default: // It stays unfinished.
		}
	}
	return err
}
