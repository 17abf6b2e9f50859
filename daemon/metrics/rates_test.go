package metrics

import (
	"math"
	"testing"
	"time"
)

func TestASampleHasTheRatesAndQuantilesOfItsOwnSeconds(t *testing.T) {
	var rates Rates
	for i := range 100 {
		rates.count(i < 4, 10, 30, time.Duration(i+1)*time.Millisecond)
	}
	rates.sample(time.Now(), 2)
	rates.sample(time.Now(), 2)
	busy, idle := rates.Samples()[0], rates.Samples()[1]
	if busy.RequestsPerSecond != 50 || busy.ErrorsPerSecond != 2 || busy.ReceivedBytesPerSecond != 500 || busy.SentBytesPerSecond != 1500 ||
		math.Abs(busy.MedianSeconds/0.050-1) > 0.1 || math.Abs(busy.P99Seconds/0.099-1) > 0.1 {
		t.Errorf("the busy sample is %+v", busy)
	}
	if idle.RequestsPerSecond+idle.ErrorsPerSecond+idle.SentBytesPerSecond+idle.P99Seconds != 0 {
		t.Errorf("the idle sample is %+v", idle)
	}
	for range 2 * keptSamples {
		rates.sample(time.Now(), 2)
	}
	if kept := len(rates.Samples()); kept != keptSamples {
		t.Errorf("%d samples are kept", kept)
	}
}
