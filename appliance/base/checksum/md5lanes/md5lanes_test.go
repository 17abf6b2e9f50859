package md5lanes

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
)

func TestStreamsOfAnyLengthsAndWritesGetTheirOwnMD5(t *testing.T) {
	for _, processors := range []int{2, 8} {
		before := runtime.GOMAXPROCS(processors)
		checkStreams(t)
		runtime.GOMAXPROCS(before)
	}
}

func checkStreams(t *testing.T) {
	var group Group
	var streams sync.WaitGroup
	for seed := range uint64(40) {
		s := group.New()
		streams.Go(func() {
			defer s.Close()
			random := rand.New(rand.NewPCG(seed, 0))
			data := make([]byte, random.IntN(2<<20))
			_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
			for rest := data; len(rest) > 0; {
				n, err := s.Write(rest[:min(len(rest), random.IntN(100<<(seed%12+2)))])
				rest = rest[n:]
				if err != nil {
					t.Error(err)
					return
				}
			}
			if want := md5.Sum(data); !bytes.Equal(s.Sum(nil), want[:]) {
				t.Errorf("stream %d has another sum", seed)
			}
		})
	}
	streams.Wait()
}

func BenchmarkStreams(b *testing.B) {
	data := make([]byte, 256<<10)
	for _, count := range []int{1, 4, 16} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			b.SetBytes(int64(count * len(data)))
			var group Group
			var streams sync.WaitGroup
			for range count {
				s := group.New()
				streams.Go(func() {
					defer s.Close()
					for range b.N {
						_, _ = s.Write(data)
					}
				})
			}
			streams.Wait()
		})
	}
}
