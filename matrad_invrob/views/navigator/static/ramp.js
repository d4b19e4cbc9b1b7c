// The colours of dose and of fluence: from dark to light, so that the order can be read without colour.

const RAMP = [[40, 50, 190], [120, 40, 190], [200, 50, 130], [245, 110, 50], [255, 190, 40], [255, 255, 170]];

export function rampColour(share) {
  const at = Math.min(share, 0.9999) * (RAMP.length - 1), k = Math.floor(at);
  return RAMP[k].map((channel, c) => channel + (at - k) * (RAMP[k + 1][c] - channel));
}
