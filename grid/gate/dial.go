package gate

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
)

// Probe asks a node's gate about itself, and fences nobody. If the node has another version of the protocol, it fails
// with ErrVersion and returns only that version. It takes as long as ctx allows.
func Probe(ctx context.Context, dial Dialer, node string) (Info, error) {
	conn, err := dial(ctx, node)
	if err != nil {
		return Info{}, err
	}
	c := newConnection(conn)
	defer c.cut()
	w, err := c.introduce(ctx, hello{Probe: true, Node: node})
	return w.Info, err
}

// introduce sends a hello and returns the answer.
func (c *connection) introduce(ctx context.Context, h hello) (welcome, error) {
	stop := context.AfterFunc(ctx, c.cut)
	var f frame
	err := c.send(answer(header{kind: kindHello, id: Version}, h, nil))
	if err == nil {
		f, err = c.readFrame()
	}
	switch {
	case !stop():
		return welcome{}, context.Cause(ctx)
	case err != nil:
		return welcome{}, err
	case f.kind != kindHello:
		return welcome{}, f.unexpected()
	case f.id != Version:
		return welcome{Info: Info{Version: f.id}}, fmt.Errorf("%w: node %s has version %d, and this one has %d", ErrVersion, h.Node, f.id, Version)
	}
	w, err := decode[welcome](f)
	if err == nil && w.Node != h.Node {
		err = fmt.Errorf("the node at this address is %q, not %s", w.Node, h.Node)
	}
	return w, err
}

// connectRemote makes all the connections first, so that a head which can't have them fences nobody.
func (q *Queue) connectRemote(ctx context.Context, h hello) (_ link, a attachment, err error) {
	if q.options.Dial == nil {
		return nil, a, errors.New("this head has no network")
	}
	var connections [lanes]*connection
	defer func() {
		for _, c := range connections {
			if c != nil && err != nil {
				c.cut()
			}
		}
	}()
	var dialing, joining errgroup.Group
	for l := range lanes {
		dialing.Go(func() error {
			conn, err := q.options.Dial(ctx, h.Node)
			if err == nil {
				connections[l] = newConnection(conn)
			}
			return err
		})
	}
	if err := dialing.Wait(); err != nil {
		return nil, a, err
	}
	a.sent = q.options.Clock.Boot()
	if a.welcome, err = connections[controlLane].introduce(ctx, h); err != nil {
		return nil, a, err
	}
	a.received = q.options.Clock.Wall()
	for l := ringLane; l < lanes; l++ {
		join := h
		join.Lane = l
		joining.Go(func() error {
			_, err := connections[l].introduce(ctx, join)
			return err
		})
	}
	if err := joining.Wait(); err != nil {
		return nil, a, err
	}
	return newRemoteLink(q, h, connections), a, nil
}
