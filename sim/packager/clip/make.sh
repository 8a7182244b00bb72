#!/bin/sh
# Makes the built-in clip from ffmpeg's test sources. At 32 kHz, 32 AAC frames last exactly as long as 32 pictures
# at 31.25 a second, so each segment is 1.024 s in both tracks and the clip loops without a gap.
set -eu
cd "$(dirname "$0")"
# shellcheck disable=SC2016 # The dollar signs are DASH's.
ffmpeg -v error -y -f lavfi -i 'testsrc2=size=320x180:rate=125/4' -f lavfi -i 'sine=frequency=500:beep_factor=2:sample_rate=32000' \
    -map 0:v -map 1:a -t 8.192 -af 'atrim=end_sample=261120,asetpts=PTS+1024' \
    -c:v libx264 -preset veryslow -profile:v main -pix_fmt yuv420p -bf 0 -g 32 -keyint_min 32 -sc_threshold 0 -b:v 130k \
    -c:a aac -ac 1 -b:a 32k -bitexact -map_metadata -1 \
    -f dash -seg_duration 1.024 -use_timeline 0 -use_editlist 0 -adaptation_sets 'id=0,streams=v id=1,streams=a' \
    -init_seg_name '$RepresentationID$-init.mp4' -media_seg_name '$RepresentationID$-$Number$.m4s' ffmpeg.mpd
rm ffmpeg.mpd
for file in 0-*; do mv "$file" "video-${file#0-}"; done
for file in 1-*; do mv "$file" "audio-${file#1-}"; done
