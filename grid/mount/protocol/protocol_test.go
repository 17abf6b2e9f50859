package protocol

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func request(args Args) *Request {
	r := &Request{Args: args, Inodes: []files.Inode{1 << 36, 7}[:args.operation().inodes], Handle: 3, By: files.Caller{UID: 1, GID: 2, PID: 300}}
	if r.Changes() {
		r.By.Call = &files.Call{Number: 9, Replay: true, Outcome: files.Outcome{Time: 1e18, Moved: 4, Removed: 5, Appended: files.To[int64](6)}}
	}
	return r
}

// samples has a frame of each kind, and a request of each operation.
func samples() []Frame {
	lock := filelock.Lock{Owner: filelock.Owner{ID: 8, Flock: true}, Handle: 3, PID: 300, Start: 1, End: 1<<63 - 1, Mode: filelock.Exclusive}
	attr := files.Attr{Inode: 7, Mode: syscall.S_IFREG | 0o644, Links: 1, UID: 1, GID: 2, Size: 3, Allocated: 4, Accessed: -5, Modified: 6, Changed: 7, Plain: true}
	frames := []Frame{
		{Kind: KindHello, Message: &Hello{1, 1, 77, "/mnt", files.Scope{Tenant: "1", Bucket: "b", ReadOnly: true, UID: 1, GID: 2, FileMode: 0o644, DirMode: 0o755}}},
		{Kind: KindWelcome, Message: &Welcome{Version: 1, Session: 77, Root: 5, Period: time.Second, Replay: true, Receipts: []files.Receipt{{Call: 1, Inode: 2, Covers: true}}}},
		{Kind: KindWelcome, Message: &Welcome{Version: 1, Refusal: "no", Final: true}},
		{Kind: KindRenew, Message: &Renew{1, 2}},
		{Kind: KindNotices, Message: &Notices{3, true, []files.Notice{{Inode: 1, Entry: "a"}, {Inode: 2, Content: true}}}},
		{Kind: KindDropped, Message: &Dropped{3}},
		{Kind: KindRelease, Message: &Release{[]uint64{1, 2}, []Lookups{{3, 4}}, []Returned{{5, true}}}},
		{Kind: KindReply, Message: &Reply{Unknown: files.To[files.Inode](7)}},
		{Kind: KindReply, Message: &Reply{Err: fault.New(fault.Quota, "full")}},
		{Kind: KindReply, Tag: 5, Bulk: []byte("read"), Message: &Reply{
			Outcome: files.Outcome{Time: 1}, Durable: true, Attr: files.To(attr), Directory: files.To(attr), At: files.Name{Dir: 1, Name: "a"}, StalePages: true,
			Offset: 1, Total: 2, Free: 3, Text: "text", Names: []string{"user.a"}, Entries: []files.Entry{{Attr: attr, Name: "a", Next: 3, LookedUp: true}},
			Position: files.Position{First: 2, Resume: []string{"a\x00"}, Ended: true}, Lock: lock, Unsaved: []files.Inode{7},
		}},
	}
	spec := files.Spec{Mode: syscall.S_IFREG | 0o644, Umask: 0o22, Device: 1, Target: "t"}
	for _, args := range []Args{
		&Lookup{"a"}, &Stat{}, &Readlink{}, &Xattr{"user.a"}, &Xattrs{true}, &List{},
		&ReadPage{files.Page{Offset: 3, Bytes: 4096, EntryBytes: 31, Lookup: true}, files.To("a")},
		&Space{}, &Sync{}, &Reclaim{7, files.Name{Dir: 1, Name: "a"}}, &Open{Read: true, Truncate: true, Held: 2}, &Create{"a", spec, true}, &Make{"a", spec},
		&Link{"a"}, &Remove{"a", true}, &Rename{"a", "b", files.Exchange},
		&Update{Mode: files.To[uint32](0o600), Size: files.To[int64](1), Modified: files.To[record.Time](-1)},
		&SetXattr{"user.a", "v", files.XattrOptions{MustBeNew: true}, false}, &Read{1, 2, true}, &Seek{1, true}, &Write{Offset: 1, Append: true},
		&Write{Then: files.To(Update{UID: files.To[uint32](1)}), Flush: true},
		&Allocate{files.Allocation{Offset: 1, Length: 2, Zero: true}, true}, &Copy{1, 2, 3, 4, true}, &Flush{true}, &Close{}, &Lock{lock, true}, &Unlock{8},
		&Relock{[]filelock.Lock{lock}}, &Resumed{[]uint64{3}}, &Checkpoint{9}, &End{},
		&BeginUpload{1, 2, 3}, &Carry{1, true}, &Write{Upload: 1, Digest: "md5"},
	} {
		frames = append(frames, Frame{Kind: KindRequest, Message: request(args)})
	}
	return frames
}

func encodeAll(frames ...Frame) (stream []byte) {
	for _, f := range frames {
		stream = append(AppendFrame(stream, f), f.Bulk...)
	}
	return stream
}

type recorded struct {
	net.Conn
	*bytes.Reader
}

func (r recorded) Read(p []byte) (int, error) { return r.Reader.Read(p) }

// decodeAll returns the frames of a stream, up to its first fault.
func decodeAll(stream []byte) (frames []Frame, _ error) {
	messages := map[Kind]func() Message{
		KindHello: func() Message { return new(Hello) }, KindWelcome: func() Message { return new(Welcome) },
		KindRequest: func() Message { return new(Request) }, KindReply: func() Message { return new(Reply) },
		KindRenew: func() Message { return new(Renew) }, KindNotices: func() Message { return new(Notices) },
		KindDropped: func() Message { return new(Dropped) }, KindRelease: func() Message { return new(Release) },
	}
	for conn := NewConn(recorded{Reader: bytes.NewReader(stream)}); ; {
		header, err := conn.Next()
		if err != nil {
			return frames, err
		}
		if messages[header.Kind] == nil {
			return frames, ErrMalformed
		}
		f := Frame{Kind: header.Kind, Tag: header.Tag, Message: messages[header.Kind]()}
		if err = conn.Receive(header, MaxBodyBytes, f.Message); err == nil && header.BulkBytes > 0 {
			f.Bulk = make([]byte, header.BulkBytes)
			err = conn.Read(f.Bulk)
		}
		if err != nil {
			return frames, err
		}
		frames = append(frames, f)
	}
}

func TestEveryMessageComesBackAsItWasSent(t *testing.T) {
	operations := map[uint8]bool{}
	for _, sent := range samples() {
		if got, err := decodeAll(encodeAll(sent)); len(got) != 1 || !reflect.DeepEqual(got[0], sent) {
			t.Errorf("sent %+v, got %+v and %v", sent.Message, got, err)
		}
		if r, ok := sent.Message.(*Request); ok {
			operations[r.Args.operation().code] = true
		}
	}
	for code, kind := range kinds {
		if kind != nil && !operations[uint8(code)] {
			t.Errorf("%T has no sample", kind())
		}
	}
}

// Clients of this version will be running for years, so its bytes may not change.
func TestVersionOneKeepsItsBytes(t *testing.T) {
	var got bytes.Buffer
	for _, f := range samples() {
		fmt.Fprintln(&got, hex.EncodeToString(encodeAll(f)))
	}
	for number, kind := range errorKinds[1:] {
		if code, ok := errors.AsType[fault.Code](kind); !ok || code == fault.Stale || code == fault.Full {
			fmt.Fprintln(&got, "error", number+1, hex.EncodeToString(Encode(nil, &Reply{Err: kind})))
		}
	}
	if want, err := os.ReadFile("testdata/version1.txt"); !bytes.Equal(got.Bytes(), want) {
		t.Errorf("got %v and:\n%s", err, &got)
	}
}

func TestWhatNoKernelSendsIsMalformed(t *testing.T) {
	for _, args := range []Args{
		&Read{-1, 1, false}, &Read{0, MaxBulkBytes + 1, false}, &Read{1<<63 - 1, 1, false}, &Write{Offset: -1}, &BeginUpload{1, 0, MaxUploadBytes + 1}, &Write{Append: true, Then: files.To(Update{})}, &Copy{Length: 1 << 31},
		&Make{Name: "a"}, &Make{"a", files.Spec{Mode: syscall.S_IFMT}}, &Create{Name: "a", Spec: files.Spec{Mode: syscall.S_IFDIR}},
		&Rename{Mode: files.Exchange + 1}, &Lock{Lock: filelock.Lock{Start: 2, End: 1}}, &Lock{Lock: filelock.Lock{Mode: 3}},
		&ReadPage{Page: files.Page{Bytes: MaxPageBytes + 1, EntryBytes: 31}}, &ReadPage{Page: files.Page{Bytes: 4096}},
		&Xattr{"a\x00b"}, &SetXattr{Value: string(make([]byte, MaxXattrValueBytes+1))}, &Relock{make([]filelock.Lock, filelock.MaxPerFile+1)},
	} {
		if err := Decode(Encode(nil, request(args)), new(Request)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%T: got %v", args, err)
		}
	}
}

func TestALaterReleaseIsUnderstoodAsFarAsItMustBe(t *testing.T) {
	var hello Hello
	if err := Decode(append(Encode(nil, &Hello{Oldest: 1, Newest: 9, Name: "/mnt"}), "more"...), &hello); err != nil || hello.Name != "/mnt" {
		t.Errorf("a hello with more fields: got %+v and %v", hello, err)
	}
	if err := Decode([]byte("\x08\x09anything"), &hello); err != nil || hello.Oldest != 8 {
		t.Errorf("a hello of other versions: got %+v and %v", hello, err)
	}
	var reply Reply
	if err := Decode([]byte("\x00\x00\x7f\x03why"), &reply); err != nil || reply.Err == nil || fault.CodeOf(reply.Err) != fault.Internal {
		t.Errorf("an error of a new kind: got %v and %v", reply.Err, err)
	}
}

func TestAClientIsShownNoInnerError(t *testing.T) {
	var reply Reply
	if err := Decode(Encode(nil, &Reply{Err: errors.New("/dev/sda: secret")}), &reply); err != nil || bytes.Contains([]byte(reply.Err.Error()), []byte("secret")) {
		t.Fatalf("got %v and %v", reply.Err, err)
	}
}

// FuzzFrames checks that no stream panics, and that what is accepted means the same when it is sent on.
func FuzzFrames(f *testing.F) {
	for _, sample := range samples() {
		f.Add(encodeAll(sample))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		frames, _ := decodeAll(stream)
		once := encodeAll(frames...)
		again, err := decodeAll(once)
		if len(again) != len(frames) {
			t.Fatalf("of %d frames, %d can be read again: %v", len(frames), len(again), err)
		}
		for i, first := range frames {
			if reply, ok := first.Message.(*Reply); (!ok || reply.Err == nil) && !reflect.DeepEqual(first, again[i]) {
				t.Fatalf("%+v has become %+v", first.Message, again[i].Message)
			}
		}
	})
}
