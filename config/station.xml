<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up seismometer with a corner at 120 s, for seismic.toml. Replace it with your own. -->
<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.1">
  <Source>streampsd</Source>
  <Created>2020-01-01T00:00:00Z</Created>
  <Network code="XX">
    <Station code="STA">
      <Latitude>0</Latitude><Longitude>0</Longitude><Elevation>0</Elevation>
      <Site><Name>Example</Name></Site>
      <Channel code="BHZ" locationCode="00" startDate="2020-01-01T00:00:00Z">
        <Latitude>0</Latitude><Longitude>0</Longitude><Elevation>0</Elevation><Depth>0</Depth>
        <SampleRate>40</SampleRate>
        <Response>
          <InstrumentSensitivity>
            <Value>6e8</Value><Frequency>1</Frequency>
            <InputUnits><Name>m/s</Name></InputUnits><OutputUnits><Name>count</Name></OutputUnits>
          </InstrumentSensitivity>
          <Stage number="1">
            <PolesZeros>
              <InputUnits><Name>m/s</Name></InputUnits><OutputUnits><Name>count</Name></OutputUnits>
              <PzTransferFunctionType>LAPLACE (RADIANS/SECOND)</PzTransferFunctionType>
              <NormalizationFactor>1</NormalizationFactor>
              <NormalizationFrequency>1</NormalizationFrequency>
              <Zero number="0"><Real>0</Real><Imaginary>0</Imaginary></Zero>
              <Zero number="1"><Real>0</Real><Imaginary>0</Imaginary></Zero>
              <Pole number="0"><Real>-0.037</Real><Imaginary>0.037</Imaginary></Pole>
              <Pole number="1"><Real>-0.037</Real><Imaginary>-0.037</Imaginary></Pole>
            </PolesZeros>
            <StageGain><Value>6e8</Value><Frequency>1</Frequency></StageGain>
          </Stage>
        </Response>
      </Channel>
    </Station>
  </Network>
</FDSNStationXML>
