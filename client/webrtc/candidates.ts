export interface Candidates {
  localCandidate?: RTCIceCandidateType | undefined;
  remoteCandidate?: RTCIceCandidateType | undefined;
}

/** The types of the two candidates that are in use. */
export async function selectedCandidates(pc: RTCPeerConnection): Promise<Candidates> {
  const stats = await pc.getStats().catch(() => new Map());
  const all = [...stats.values()];
  // Firefox marks the pair itself; the others name it on the transport.
  const named = all.find((entry) => entry.selectedCandidatePairId)?.selectedCandidatePairId;
  const pair = all.find((entry) => entry.id === named || entry.selected);
  const typeOf = (id: string): RTCIceCandidateType | undefined =>
    all.find((entry) => entry.id === id)?.candidateType;
  return {
    localCandidate: typeOf(pair?.localCandidateId),
    remoteCandidate: typeOf(pair?.remoteCandidateId),
  };
}
