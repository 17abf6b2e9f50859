package standby

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

func framed(k kind, body []byte) []byte {
	var b bytes.Buffer
	_ = newStream(&b).send(k, body) // a buffer takes everything
	return b.Bytes()
}

func TestAChangedMessageIsRefused(t *testing.T) {
	message := framed(kindRecord, []byte("a record"))
	for i := range message {
		changed := bytes.Clone(message)
		changed[i] ^= 1
		if k, body, err := newStream(bytes.NewBuffer(changed)).receive(); err == nil {
			t.Errorf("with byte %d changed it gave kind %d and %q", i, k, body)
		}
	}
	s := newStream(bytes.NewBuffer([]byte{byte(kindRecord), 0xff, 0xff, 0xff, 0xff}))
	if _, _, err := s.receive(); !errors.Is(err, errMalformed) || cap(s.buffer) > 0 {
		t.Errorf("a huge length gave %v, and took %d bytes", err, cap(s.buffer))
	}
}

func TestAnotherVersionIsNamed(t *testing.T) {
	if _, err := decodeHello([]byte{2, 1, 1}); err == nil || !strings.Contains(err.Error(), "versions 1 and 2") {
		t.Error(err)
	}
}

func FuzzMessages(f *testing.F) {
	answer := report{"a problem", store.Progress{Usable: true, Pool: [16]byte{1}, Record: 9, Hash: 1 << 63, Checkpointed: 7, Reached: 8}}
	for k, body := range map[kind][]byte{kindHello: encodeHello(3), kindPoll: poll{9, 7}.encode(), kindReport: answer.encode()} {
		f.Add(body)
		f.Add(framed(k, body))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if k, body, err := newStream(bytes.NewBuffer(data)).receive(); err == nil && !bytes.HasPrefix(data, framed(k, body)) {
			t.Errorf("kind %d and %q are not what was sent", k, body)
		}
		roundTrip(t, data, decodeHello, encodeHello)
		roundTrip(t, data, decodePoll, poll.encode)
		roundTrip(t, data, decodeReport, report.encode)
	})
}

func roundTrip[M comparable](t *testing.T, data []byte, decode func([]byte) (M, error), encode func(M) []byte) {
	if first, err := decode(data); err == nil {
		if second, err := decode(encode(first)); err != nil || second != first {
			t.Errorf("%+v became %+v: %v", first, second, err)
		}
	}
}
